// A vertical section across a tidal channel and its bank, 60 m by 10 m. y is the height above mean
// sea level.
DefineConstant[ size = 0.7 ];

Point(1) = {0, -10, 0, 1.5 * size};  Point(2) = {60, -10, 0, 3 * size};
Point(3) = {60, 0, 0, 3 * size};     Point(4) = {18, 0, 0, size / 2};
Point(5) = {0, 0, 0, 1.5 * size};    Point(6) = {0, -3, 0, size};
Point(7) = {9, -3, 0, size};         Point(8) = {35, -10, 0, size};

Line(1) = {1, 8};  Line(2) = {8, 2};  Line(3) = {2, 3};  Line(4) = {3, 4};  Line(5) = {4, 5};
Line(6) = {5, 6};  Line(7) = {6, 1};  Line(8) = {6, 7};  Line(9) = {7, 4};
Curve Loop(1) = {1, 2, 3, 4, -9, -8, 7};  Plane Surface(1) = {1};
Curve Loop(2) = {8, 9, 5, 6};             Plane Surface(2) = {2};

Physical Surface("sand") = {1};
Physical Surface("channel") = {2};
Physical Curve("surface") = {5};
Physical Curve("land") = {3};
