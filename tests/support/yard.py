"""A textured yard seen by a noisy camera, with figures, shadows and changes of light to order."""

import cv2
import numpy as np

from dsde.frames import Frame

HEIGHT, WIDTH, FPS = 96, 128, 10
COAT = (200, 50, 40)


def yard(seed=0, height=HEIGHT, width=WIDTH):
    """Float RGB: patches of colour under a fine grain."""
    random = np.random.default_rng(seed)
    patches = random.uniform(70, 160, (7, 9, 1)) + random.uniform(-15, 15, (7, 9, 3))
    grain = cv2.GaussianBlur(random.normal(0, 22, (height, width)), (0, 0), 1)
    return cv2.resize(patches, (width, height), interpolation=cv2.INTER_NEAREST) + grain[..., None]


def with_figure(picture, box, colour=COAT):
    x0, y0, x1, y1 = box
    picture = picture.copy()
    picture[y0:y1, x0:x1] = colour
    return picture


def walker(step):
    left = 6 + 4 * (step % 25)
    return left, 30, left + 14, 66


def filmed(pictures, noise=2.5, seed=0):
    random = np.random.default_rng(seed)
    for picture in pictures:
        grain = noise * random.standard_normal((*picture.shape[:2], 1), np.float32)
        yield (picture + grain).clip(0, 255).astype(np.uint8)


def as_frame(rgb):
    luma, cr, cb = cv2.split(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb))
    return Frame(luma, np.stack([cv2.resize(plane, None, fx=0.5, fy=0.5) for plane in (cb, cr)]))


def overlap(first, second):
    """Intersection over union of two (x0, y0, x1, y1) boxes."""
    first, second = np.array(first), np.array(second)
    shared = (np.minimum(first[2:], second[2:]) - np.maximum(first[:2], second[:2])).clip(0).prod()
    return shared / ((first[2:] - first[:2]).prod() + (second[2:] - second[:2]).prod() - shared)
