// A disc, with cells that grow from the well at its centre.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 3000};
Field[1] = MathEval;
Field[1].F = "1.5 + 0.3 * sqrt(x^2 + y^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Point(9) = {0, 0, 0};
Point{9} In Surface{1};
Physical Surface("aquifer") = {1};
Physical Curve("far") = {1};
