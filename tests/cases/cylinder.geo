// Schäfer and Turek's channel, with a cylinder a little off its middle.
DefineConstant[ size = 0.03, sides = 256 ];
Point(1) = {0, 0, 0, size};      Point(2) = {2.2, 0, 0, 2 * size};
Point(3) = {2.2, 0.41, 0, 2 * size};  Point(4) = {0, 0.41, 0, size};
Point(5) = {0.2, 0.2, 0};  Point(6) = {0.15, 0.2, 0};  Point(7) = {0.25, 0.2, 0};
Point(8) = {0.2, 0.15, 0};  Point(9) = {0.2, 0.25, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Circle(5) = {6, 5, 8};  Circle(6) = {8, 5, 7};  Circle(7) = {7, 5, 9};  Circle(8) = {9, 5, 6};
Transfinite Curve{5:8} = sides / 4 + 1;
Curve Loop(1) = {1:4};  Curve Loop(2) = {5:8};  Plane Surface(1) = {1, 2};
Physical Surface("water") = {1};
Physical Curve("inlet") = {4};
Physical Curve("outlet") = {2};
Physical Curve("cylinder") = {5:8};
