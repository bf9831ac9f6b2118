"""FTGN, and VectorNet, its backbone. See docs/ftgn.md, and tests/twins/ftgn.py for a plain version.

The paper's parts:

    the frame, vectors, temporal edges and augmentation: data_pipeline/graphs/ftgn.py
    the polyline encoder and the global graph: polylines.py, `Backbone`
    the temporal graph and the time encoding, equations 1 and 2: temporal_graph.py, `TemporalGraph`
    the sequential memory, 3: `sequential_memory` of `FTGN`, in network.py
    the scene memory, 4-7: temporal_graph.py, `SceneMemory`
    the focal feature and its cross-attentions: `fuse`, `to_nodes` and `to_lanes` of `FTGN`
    the map feature, 8, and the goals: goals.py, `GoalProposer`
    refinement, scores and trajectories: goals.py, `GoalEncoder`, and network.py, `GoalDecoder`
    the loss: vectornet.py, `FocalModel`

Differences from the authors' program in inputs, training and form:

- The focal agent heads along x, not y. A recorded heading comes first. A standing agent takes the ego vehicle's
  heading, not the map's x axis.
- Lanes are found by boxes around their centrelines along the frame's axes, so that forecasts rotate with the scene. The
  program takes boxes around their edges along the map's axes.
- A vector doesn't hold its polyline's index in the scene, since the order of rows must not matter.
- Lanes of over ten points are resampled to ten. A focal agent with one position is a vector of no length. Without
  lanes, their attention and maximum are zero. The program handles none of these cases.
- Augmentation scales and shifts all points. The program skips polylines of one or two vectors and a lane vector's third
  point, and scales its labels in place.
- Weights that the program never uses are left out, and so is its second encoding of the refined goals.
- The keys of the global and temporal graphs have a bias, which the softmax cancels.
- Weights start as Xavier's with zero biases, not as PyTorch's. The time MLP's last layer starts at a quarter of that.
- The program has no VectorNet head, and none of Table 1's rows without goals. For those, one MLP gives all trajectories
  and scores, and the loss is FTGN's without the goal term.
"""
