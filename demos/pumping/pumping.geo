// A map of an aquifer, 600 m by 500 m, with a river along its west side and a well 60 m from it.
DefineConstant[ size = 5 ];

Point(1) = {0, -250, 0};  Point(2) = {600, -250, 0};  Point(3) = {600, 250, 0};
Point(4) = {0, 250, 0};   Point(5) = {60, 0, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};  Plane Surface(1) = {1};  Point{5} In Surface{1};

Field[1] = MathEval;
Field[1].F = Sprintf("%g * (0.5 + Sqrt((x - 50)^2 + y^2) / 40)", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("aquifer") = {1};
Physical Curve("river") = {4};
Physical Curve("hills") = {2};
