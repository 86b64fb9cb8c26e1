// 200 m by 100 m of layered ground, 24 m deep, with a pond 3 m deep. z is the height above it.
SetFactory("OpenCASCADE");
DefineConstant[ size = 4.5 ];

Box(1) = {0, -50, -10, 200, 100, 10};
Box(2) = {0, -50, -14, 200, 100, 4};
Box(3) = {0, -50, -24, 200, 100, 10};
Cone(4) = {50, 0, -3, 0, 0, 3, 12, 18};
BooleanFragments{ Volume{1:4}; Delete; }{}

e = 0.01;
pond() = Volume In BoundingBox{31, -19, -3 - e, 69, 19, e};
sand() = Volume In BoundingBox{-e, -50 - e, -10 - e, 200 + e, 50 + e, e};
sand() -= pond();
Physical Volume("pond") = pond();
Physical Volume("sand") = sand();
Physical Volume("silt") = Volume In BoundingBox{-e, -50 - e, -14 - e, 200 + e, 50 + e, -10 + e};
Physical Volume("gravel") = Volume In BoundingBox{-e, -50 - e, -24 - e, 200 + e, 50 + e, -14 + e};
Physical Surface("surface") = Surface In BoundingBox{31, -19, -e, 69, 19, e};
Physical Surface("upstream") = Surface In BoundingBox{-e, -50 - e, -24 - e, e, 50 + e, e};
Physical Surface("downstream") = Surface In BoundingBox{200 - e, -50 - e, -24 - e, 200 + e, 50 + e, e};

// Small cells along the plume's way.
Field[1] = Box;
Field[1].VIn = size;  Field[1].VOut = 3 * size;  Field[1].Thickness = 25;
Field[1].XMin = 38;   Field[1].XMax = 142;
Field[1].YMin = -12;  Field[1].YMax = 12;
Field[1].ZMin = -24;  Field[1].ZMax = 0;
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
