// A channel 5 mm long and 0.2 mm high, over a well of gel 3 mm long and 0.8 mm deep.
DefineConstant[ size = 0.04 ];

Point(1) = {0, 0, 0, 1.5 * size};    Point(2) = {1, 0, 0, size / 2};
Point(3) = {4, 0, 0, size / 2};      Point(4) = {5, 0, 0, 1.5 * size};
Point(5) = {5, 0.2, 0, 1.5 * size};  Point(6) = {0, 0.2, 0, 1.5 * size};
Point(7) = {1, -0.8, 0, 1.5 * size}; Point(8) = {4, -0.8, 0, 1.5 * size};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};  Line(5) = {5, 6};
Line(6) = {6, 1};  Line(7) = {2, 7};  Line(8) = {7, 8};  Line(9) = {8, 3};

Curve Loop(1) = {1:6};
Curve Loop(2) = {7, 8, 9, -2};
Plane Surface(1) = {1};  Plane Surface(2) = {2};

Physical Surface("channel") = {1};
Physical Surface("gel") = {2};
Physical Curve("inlet") = {6};
Physical Curve("outlet") = {4};
Mesh.ScalingFactor = 0.001;  // from millimetres to metres
