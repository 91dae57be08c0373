"""Clusters of black pixels in any array, on any backend."""

from .measure import label, largest_cluster
from .table import Clusters, clusters

__all__ = ["Clusters", "clusters", "label", "largest_cluster"]
