// A channel 12 mm long, 4 mm wide and 1 mm high, over a disc 3 mm across and 1 mm thick.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.4 ];

Box(1) = {0, -2, 0, 12, 4, 1};
Cylinder(2) = {5, 0, -1, 0, 0, 1, 1.5};
BooleanFragments{ Volume{1, 2}; Delete; }{}

e = 0.01;
Physical Volume("channel") = {1};
Physical Volume("scaffold") = {2};
Physical Surface("inlet") = Surface In BoundingBox{-e, -2 - e, -e, e, 2 + e, 1 + e};
Physical Surface("outlet") = Surface In BoundingBox{12 - e, -2 - e, -e, 12 + e, 2 + e, 1 + e};

MeshSize{ PointsOf{ Volume{1}; } } = 1.3 * size;
MeshSize{ PointsOf{ Volume{2}; } } = 0.6 * size;
Mesh.ScalingFactor = 0.001;  // from millimetres to metres
