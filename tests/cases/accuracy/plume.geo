SetFactory("OpenCASCADE");
Rectangle(1) = {0, -200, 0, 1000, 400};
Mesh.MeshSizeMin = 50;
Mesh.MeshSizeMax = 50;
Physical Surface("sand") = {1};
Physical Curve("left") = {4};
Physical Curve("right") = {2};
