/* Which boxes overlap which, by libsupermesh's quadtree or octree. A box is a cell with two nodes. */
#include <stdlib.h>
#include "libsupermesh-c.h"

void find(long dimension, long query_count, double *queries, long box_count, double *boxes, long *corners,
          long *pair_count)
{
  int dim = dimension, two = 2;
  long query_nodes = 2 * query_count, box_nodes = 2 * box_count;
  libsupermesh_tree_intersection_finder_set_input(&query_nodes, &dim, &query_count, &two, &box_nodes, &dim,
                                                  &box_count, &two, queries, corners, boxes, corners);
  libsupermesh_tree_intersection_finder_query_output(pair_count);
}

void fetch(long query_count, long pair_count, long *boxes, long *starts)
{
  libsupermesh_tree_intersection_finder_get_output(&query_count, &pair_count, boxes, starts);
}
