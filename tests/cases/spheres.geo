// An eighth of the cell of a simple cubic array of spheres that fill an eighth of space.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.03 ];
Box(1) = {0, 0, 0, 0.5, 0.5, 0.5};
Sphere(2) = {0, 0, 0, (0.125 * 3 / (4 * Pi)) ^ (1 / 3)};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
MeshSize{ PointsOf{ Volume{3}; } } = 3 * size;
MeshSize{ Point In BoundingBox{-0.1, -0.1, -0.1, 0.4, 0.4, 0.4} } = size;
