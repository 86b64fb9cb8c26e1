// A channel, 60 mm by 20 mm, in metres. A filter spans it, but for a gap at the top.
DefineConstant[ gap = 0.0005, size = 0.0006 ];

Point(1) = {0, 0, 0, size};        Point(2) = {0.024, 0, 0, size};
Point(3) = {0.036, 0, 0, size};    Point(4) = {0.06, 0, 0, size};
Point(5) = {0.06, 0.02, 0, size};  Point(6) = {0.036, 0.02, 0, gap / 4};
Point(7) = {0.024, 0.02, 0, gap / 4};        Point(8) = {0, 0.02, 0, size};
Point(9) = {0.024, 0.02 - gap, 0, gap / 4};  Point(10) = {0.036, 0.02 - gap, 0, gap / 4};
For i In {1:7}
  Line(i) = {i, i + 1};
EndFor
Line(8) = {8, 1};  Line(9) = {2, 9};  Line(10) = {9, 10};  Line(11) = {10, 3};
Curve Loop(1) = {1, 9, 10, 11, 3:8};  Plane Surface(1) = {1};
Curve Loop(2) = {2, -11, -10, -9};    Plane Surface(2) = {2};

Physical Surface("water") = {1};
Physical Surface("filter") = {2};
Physical Curve("outlet") = {4};
Physical Curve("inlet") = {8};
