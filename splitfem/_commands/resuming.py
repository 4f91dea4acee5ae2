"""The flags with which `splitfem price` saves its progress and takes it up again."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from splitfem._pricing.book import Book
from splitfem._pricing.recorder import Recorder


def add_flags(parser: ArgumentParser) -> None:
    pass


@contextmanager
def recording(flags: Namespace, book: Book) -> Iterator[Recorder]:
    yield Recorder()
