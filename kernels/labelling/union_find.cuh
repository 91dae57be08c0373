// Lock-free union-find, for shared or global memory.
//
// Invariant: a parent is never later than its child, and only a successful compare-and-swap changes
// a root. So no cycle can form and no link is lost. Any value that a node's entry ever held is an
// ancestor of that node, which makes stale reads and racing shortcuts harmless.
#pragma once
#include "../common/basics.cuh"

// Finds the root, and halves the path to it on the way.
DEVICE int find_and_shorten(volatile int* parent, int node) {
  while (true) {
    const int above = parent[node], next = parent[above];
    if (next == above) return above;
    parent[node] = next;
    node = next;
  }
}

// Finds the root once no union is running. Bits outside `mask` may hold other data.
DEVICE int find(const volatile int* parent, int node, int mask = -1) {
  for (int above = parent[node] & mask; above != node; above = parent[node] & mask) node = above;
  return node;
}

DEVICE void unite(int* parent, int one, int other) {
  while (true) {
    one = find_and_shorten(parent, one);
    other = find_and_shorten(parent, other);
    if (one == other) return;
    const int later = max(one, other);
    const bool linked = atomicCAS(parent + later, later, min(one, other)) == later;
    if (linked) return;  // Otherwise another thread linked that root first: try again from there.
  }
}
