"""Tiny clips in which a bright block crosses a still, noisy scene at known times."""

from fractions import Fraction

import av
import numpy as np

HEIGHT, WIDTH, FPS = 60, 96, 10
BLOCK = 16
# Settings under which the paper's method suits such clips.
PAPER = {"method": "paper", "window": 5, "min_area": 60}
PAPER_FLAGS = ["--method", "paper", "--window", "5", "--min-area", "60"]


def block_box(step):
    """Where the block is, `step` frames into a visit."""
    left, top = 4 + 7 * (step % 11), 6 + 17 * (step // 11 % 3)
    return left, top, left + BLOCK, top + BLOCK


def clip_frames(frames, visits=(), *, seed=0, colour=True, scale=1):
    """RGB frames; `visits` are the ranges of frames in which the block is there."""
    random = np.random.default_rng(seed)
    scene = np.linspace(50, 110, WIDTH)[None, :, None] + np.zeros((HEIGHT, 1, 3))
    scene = scene * ([1.2, 1, 0.7] if colour else 1)
    for number in range(frames):
        picture = scene + random.normal(0, 1.5, (HEIGHT, WIDTH, 1))
        for visit in visits:
            if number in visit:
                x0, y0, x1, y1 = block_box(number - visit.start)
                picture[y0:y1, x0:x1] = 170 + 80 * random.random()
        yield picture.clip(0, 255).astype(np.uint8).repeat(scale, 0).repeat(scale, 1)


def write_clip(path, frames, visits=(), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = None
        for picture in clip_frames(frames, visits, **options):
            if stream is None:
                stream = container.add_stream("libx264", Fraction(FPS), {"crf": "12", "g": "10"})
                stream.height, stream.width = picture.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode())
    return path


def snapshot(folder):
    """Every file's content, to show that nothing changed."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
