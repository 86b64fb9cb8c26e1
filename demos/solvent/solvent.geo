// A vertical section across a stream, 120 m by 12 m. y is the height above the stream's surface.
DefineConstant[ size = 0.8 ];

Point(1) = {0, -12, 0, 1.5 * size};  Point(2) = {120, -12, 0, 2 * size};
Point(3) = {120, 0, 0, 2 * size};    Point(4) = {100, 0, 0, size / 2};
Point(5) = {84, 0, 0, size / 2};     Point(6) = {0, 0, 0, 1.5 * size};
Point(7) = {88, -1.5, 0, size / 2};  Point(8) = {96, -1.5, 0, size / 2};
Point(9) = {82, 0, 0, size / 2};     Point(10) = {87, -2.5, 0, size / 2};
Point(11) = {97, -2.5, 0, size / 2}; Point(12) = {102, 0, 0, size / 2};
Point(13) = {0, -4, 0, size / 2};    Point(14) = {0, -7, 0, size / 2};

Line(1) = {1, 2};    Line(2) = {2, 3};    Line(3) = {3, 12};   Line(4) = {12, 4};
Line(5) = {4, 5};    Line(6) = {5, 9};    Line(7) = {9, 6};    Line(8) = {6, 13};
Line(9) = {13, 14};  Line(10) = {14, 1};
Line(11) = {5, 7};   Line(12) = {7, 8};   Line(13) = {8, 4};
Line(14) = {9, 10};  Line(15) = {10, 11}; Line(16) = {11, 12};

Curve Loop(1) = {1, 2, 3, -16, -15, -14, 7, 8, 9, 10};
Curve Loop(2) = {14, 15, 16, 4, -13, -12, -11, 6};
Curve Loop(3) = {11, 12, 13, 5};
Plane Surface(1) = {1};  Plane Surface(2) = {2};  Plane Surface(3) = {3};

Physical Surface("sand") = {1};
Physical Surface("bed") = {2};
Physical Surface("stream") = {3};
Physical Curve("surface") = {5};
Physical Curve("upslope") = {8, 9, 10};
Physical Curve("far") = {2};
