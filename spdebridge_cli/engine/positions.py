"""What an engine does with a position before any sweep: the innovations, and then the whitened unknowns."""

import math

import numpy as np

from .arrays import Floats, Seeds
from .guides.guide import Frame
from .noise import normals


class Moves:
    """The moves of the samplers, in numpy; see `protocol.Engine`."""

    def __init__(self, size: int, innovations: int) -> None:
        self.size, self.innovations = size, innovations

    def normals(self, seeds: Seeds) -> Floats:
        return normals(seeds, (self.size,))

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        return math.sqrt(1 - beta**2) * w + beta * self.normals(seeds)

    def kick_and_move(self, position: Floats, velocity: Floats, force: Floats, kick: float, time: float) -> None:
        velocity += kick * force
        (w, y), (v, speed) = (np.split(both, [self.innovations]) for both in (position, velocity))
        w[:], v[:] = math.cos(time) * w + math.sin(time) * v, math.cos(time) * v - math.sin(time) * w
        speed -= kick * y
        y += time * speed


class Positioned:
    def __init__(self, innovations: int, frame: Frame, moves_type: type[Moves]) -> None:
        self.size, self.frame = innovations + len(frame.centre), frame
        self.moves = moves = moves_type(self.size, innovations)
        self.normals, self.perturb, self.kick_and_move = moves.normals, moves.perturb, moves.kick_and_move

    def whitened(self, position: Floats) -> Floats:
        return position[self.moves.innovations :]

    def free_unknowns(self, position: Floats) -> Floats:  # z, (P,)
        return self.frame.centre + self.frame.root @ self.whitened(position)

    def whitened_of(self, z: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.frame.root, z - self.frame.centre))
