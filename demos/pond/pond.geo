// A vertical section, 300 m by 24 m. y is the height above the pond's surface.
DefineConstant[ size = 1.5 ];

Point(1) = {0, -24, 0, 2 * size};  Point(2) = {300, -24, 0, 2 * size};
Point(3) = {300, 0, 0, 2 * size};  Point(4) = {100, 0, 0, size / 2};
Point(5) = {20, 0, 0, size};       Point(6) = {0, 0, 0, 2 * size};
Point(7) = {35, -4, 0, size};      Point(8) = {85, -4, 0, size / 1.5};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};  Line(5) = {5, 6};
Line(6) = {6, 1};  Line(7) = {5, 7};  Line(8) = {7, 8};  Line(9) = {8, 4};

// The lens lies under the downstream shore, where most of the water leaves the pond.
Point(11) = {80, -11, 0, size / 1.5};   Point(12) = {100, -13, 0, size};
Point(13) = {160, -12, 0, size};        Point(14) = {180, -9, 0, size / 1.5};
Point(15) = {155, -8, 0, size};         Point(16) = {105, -9, 0, size};
Line(11) = {11, 12};  Line(12) = {12, 13};  Line(13) = {13, 14};
Line(14) = {14, 15};  Line(15) = {15, 16};  Line(16) = {16, 11};

Curve Loop(1) = {1, 2, 3, -9, -8, -7, 5, 6};
Curve Loop(2) = {7, 8, 9, 4};
Curve Loop(3) = {11:16};
Plane Surface(1) = {1, 3};  Plane Surface(2) = {2};  Plane Surface(3) = {3};

Physical Surface("sand") = {1};
Physical Surface("pond") = {2};
Physical Surface("clay") = {3};
Physical Curve("surface") = {4};
Physical Curve("far") = {2};
