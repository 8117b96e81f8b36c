// Saves the pictures that are shown as one PNG file, with what a reader needs to know of them.

import { byId } from "./format.js";

const MARGIN = 12;
const LINE = 22;

export function savePicture(robot, channel) {
  const figures = [...document.querySelectorAll(".floors figure")].filter((figure) => figure.clientWidth > 0);
  const [floor, bar] = figures[0].querySelectorAll("canvas");
  const now = new Date();
  const when = byId("timeline").hidden ? now.toLocaleString() : byId("clock").textContent;
  const footer = [`${robot}, ${when}`, byId("headlines").firstElementChild?.textContent, byId("stamp").textContent].filter(Boolean);
  const width = MARGIN + figures.length * (floor.clientWidth + MARGIN);
  const foot = MARGIN + LINE + floor.clientHeight + bar.clientHeight + MARGIN;
  const ratio = window.devicePixelRatio;
  const sheet = Object.assign(document.createElement("canvas"), { width: width * ratio, height: (foot + footer.length * LINE) * ratio });
  const pen = sheet.getContext("2d");
  const theme = getComputedStyle(floor);
  pen.fillStyle = theme.getPropertyValue("--card");
  pen.fillRect(0, 0, sheet.width, sheet.height);
  pen.scale(ratio, ratio);
  Object.assign(pen, { fillStyle: theme.getPropertyValue("--ink"), textBaseline: "top", font: "bold 15px system-ui, sans-serif" });
  figures.forEach((figure, index) => {
    const left = MARGIN + index * (floor.clientWidth + MARGIN);
    pen.fillText(figure.id === "sd" ? `${channel}: standard deviation` : channel, left, MARGIN, floor.clientWidth);
    let top = MARGIN + LINE;
    for (const canvas of figure.querySelectorAll("canvas")) {
      pen.drawImage(canvas, left, top, canvas.clientWidth, canvas.clientHeight);
      top += canvas.clientHeight;
    }
  });
  pen.font = "13px system-ui, sans-serif";
  footer.forEach((text, index) => pen.fillText(text, MARGIN, foot + index * LINE, width - 2 * MARGIN));
  const stamp = now.toISOString().slice(0, 19).replace(/\D/g, "");
  const download = `fieldslap-${channel.replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 40)}-${stamp}.png`;
  sheet.toBlob((blob) => {
    const href = URL.createObjectURL(blob);
    Object.assign(document.createElement("a"), { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000); // a phone first asks whether to download it
  });
}
