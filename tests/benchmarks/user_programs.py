"""What a user would write with our Python interface, or with a peer: `python user_programs.py NAME ARGUMENT...`.

Each program imports only what it needs, since the whole process is measured.
"""

import sys
from pathlib import Path

import numpy as np


def read(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def decode(folder):
    from PIL import Image

    for path in Path(folder).glob("*.jpg"):
        Image.open(path).load()


def scikit_learn(table, cells):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    rows = read(table)
    model = GaussianProcessRegressor(ConstantKernel() * RBF(50.0) + WhiteKernel(0.1), normalize_y=True)
    model.fit(rows[:, :2], rows[:, 3]).predict(read(cells)[:, :2], return_std=True)


def pykrige(table, cells):
    from pykrige.ok import OrdinaryKriging

    x_m, y_m, _, values = read(table).T
    OrdinaryKriging(x_m, y_m, values, "exponential").execute("points", *read(cells)[:, :2].T)


def regressor(table, cells):
    from fieldslap import UncertainPositionRegressor

    rows = read(table)
    model = UncertainPositionRegressor(position_sd=rows[0, 2]).fit(rows[:, :2], rows[:, 3])
    model.predict(read(cells)[:, :2], return_std=True)


def mapper(calls):
    """The file holds a config, and a list of each call's method and arguments."""
    import pickle

    from fieldslap import Mapper

    tables, listed = pickle.loads(Path(calls).read_bytes())
    instance = Mapper(tables)
    for method, *arguments in listed:
        getattr(instance, method)(*arguments)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
