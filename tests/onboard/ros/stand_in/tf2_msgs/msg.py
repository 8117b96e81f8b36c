"""A stand-in for tf2_msgs, which has no wheel. It carries a TFMessage's real bytes under another type's name.

DDS passes encoded bytes through as they are, so any type of unbounded size will do for raw publishers and subscribers.
"""

from geometry_msgs.msg import Polygon
from rclpy.serialization import serialize_message
from rosbags.typesys import Stores, get_typestore

_TYPES, _KIND = get_typestore(Stores.ROS2_JAZZY), "tf2_msgs/msg/TFMessage"
Polygon.__import_type_support__()


class TFMessage(Polygon):
    def __new__(cls, transforms):
        links = [
            _TYPES.deserialize_cdr(serialize_message(each), "geometry_msgs/msg/TransformStamped") for each in transforms
        ]
        return bytes(_TYPES.serialize_cdr(_TYPES.types[_KIND](links), _KIND))
