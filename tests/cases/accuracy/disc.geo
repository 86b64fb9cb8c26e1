SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 100};
Transfinite Curve{1} = 9;
Mesh.MeshSizeMax = 100;
Physical Surface("sand") = {1};
Physical Curve("shore") = {1};
