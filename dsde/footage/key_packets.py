"""Tells the key packets at which decoding can start from those that only begin a gradual refresh.

An H.264 or HEVC encoder with intra refresh flags both, though the latter are predicted from earlier frames.
"""

from collections.abc import Iterator

import av

_H264_SLICE, _H264_IDR = 1, 5
_H264_INTRA_SLICES = (2, 4)
_HEVC_FIRST_RANDOM_ACCESS, _HEVC_FIRST_NON_SLICE = 16, 32
_HEADER_BYTES = 9  # hold the unit's type and a slice's first two fields


def starts_decoding(packet: av.Packet) -> bool:
    """Where the bitstream does not tell, the container's flag is believed."""
    if not packet.is_keyframe:
        return False
    codec = packet.stream.codec_context
    if codec.name not in ("h264", "hevc"):
        return True
    config, place = codec.extradata or b"", 4 if codec.name == "h264" else 21
    length_bytes = (config[place] & 3) + 1 if config[:1] == b"\1" and len(config) > place else 0
    headers = (each for each in _unit_headers(bytes(packet), length_bytes) if each)
    return _is_intra_h264(headers) if codec.name == "h264" else _is_random_access_hevc(headers)


def _unit_headers(data: bytes, length_bytes: int) -> Iterator[bytes]:
    """The first bytes of each NAL unit. Units follow their length, or else a start code."""
    at = 0
    while length_bytes and at < len(data):
        start = at + length_bytes
        yield data[start : start + _HEADER_BYTES]
        at = start + max(1, int.from_bytes(data[at:start]))
    while not length_bytes and (at := data.find(b"\0\0\1", at) + 3) > 2:
        yield data[at : at + _HEADER_BYTES]


def _is_random_access_hevc(headers: Iterator[bytes]) -> bool:
    slices = (kind for header in headers if (kind := header[0] >> 1 & 63) < _HEVC_FIRST_NON_SLICE)
    return next(slices, _HEVC_FIRST_RANDOM_ACCESS) >= _HEVC_FIRST_RANDOM_ACCESS


def _is_intra_h264(headers: Iterator[bytes]) -> bool:
    """Whether all slices of the first picture are intra. A second field may be predicted from the first."""
    has_slice = False
    for header in headers:
        if header[0] & 31 == _H264_IDR:
            return True
        if header[0] & 31 == _H264_SLICE:
            first_block, rest = _exp_golomb("".join(f"{byte:08b}" for byte in header[1:]))
            if has_slice and first_block == 0:
                return True
            if _exp_golomb(rest)[0] % 5 not in _H264_INTRA_SLICES:
                return False
            has_slice = True
    return True


def _exp_golomb(bits: str) -> tuple[int, str]:
    """The number at the start of these bits, and the bits after it."""
    length = 2 * max(bits.find("1"), 0) + 1
    return int(bits[:length] or "0", 2) - 1, bits[length:]
