"""Seeded choices, and the tables of ingredients that they are made from."""

import math
import zlib

import numpy as np


class Chance:
    """The choices of one stage of one seed. Stages have their own, so that a change to one spares the others."""

    def __init__(self, seed, stage, drawn):
        self.generator = np.random.default_rng([seed, zlib.crc32(stage.encode())])
        self.drawn = drawn  # the names of the problem's ingredients

    def happens(self, probability):
        return bool(self.generator.random() < probability)

    def pick(self, options):
        return options[self.generator.integers(len(options))]

    def whole(self, least, most):
        return int(self.generator.integers(least, most + 1))

    def number(self, low, high):
        """With three digits, to keep the printed problem short."""
        return rounded(self.generator.uniform(low, high))

    def size(self, low, high):
        """Evenly spread in its logarithm."""
        return rounded(math.exp(self.generator.uniform(math.log(low), math.log(high))))

    def unit(self):
        return self.pick([1.0, 1.0, 1e-13, 1e9, 10.0 ** self.whole(-13, 9), 10.0 ** self.whole(-13, 9)])


class Ingredients:
    """Functions that each draw one kind of thing. One that does not suit the problem so far returns None."""

    def __init__(self):
        self.weights = {}

    def add(self, weight):
        def register(function):
            self.weights[function] = weight
            return function

        return register

    @property
    def names(self):
        return {function.__name__ for function in self.weights}

    def draw(self, chance, *arguments):
        functions = list(self.weights)
        weights = np.array(list(self.weights.values()))
        while True:
            function = functions[chance.generator.choice(len(functions), p=weights / weights.sum())]
            result = function(chance, *arguments)
            if result is not None:
                chance.drawn.add(function.__name__)
                return result


def rounded(value):
    return float(f"{value:.3g}")


def literal(value):
    """Source code for a value. A string is code already."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}": {literal(item)}' for key, item in value.items()) + "}"
    return repr(np.asarray(value).tolist()).replace("inf", "np.inf").replace("nan", "np.nan")


def call(name, *arguments, **keywords):
    """Source code for a call, without the keywords that are None."""
    named = [f"{key}={literal(value)}" for key, value in keywords.items() if value is not None]
    return f"{name}({', '.join([*map(literal, arguments), *named])})"
