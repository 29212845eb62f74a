"""A graph from a file of contacts."""

import os

from simgrad._backends.traced.graph import Graph
from simgrad._io.data.contacts import read_links


def read_contacts(path: str | os.PathLike[str]) -> Graph:
    """Read a graph from an edge list, or from timed contacts as SocioPatterns publishes them.

    The weights of a pair's timed contacts add up. Nodes are numbered in the order of their ids.

    Args:
        path: A text file or workbook. Its rows are `i j`, `i j weight`, `time i j ...` or
            `i j time`, or a header names its columns.
    """
    links, weights, people = read_links(path)
    return Graph(links, people, weights=weights)
