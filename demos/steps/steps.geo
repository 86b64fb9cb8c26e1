// A channel over a stepped bed, in triangles that shrink toward the steps.
DefineConstant[ fine = 0.06, coarse = 0.3 ];

Point(1) = {0, 0, 0};  Point(2) = {12, 0, 0};  Point(3) = {12, 6, 0};  Point(4) = {0, 6, 0};

// The interface, from (0, 2) to (12, 2): three raised steps.
Point(10) = {0, 2, 0};
For i In {0:2}
  left = 1.5 + 3.5 * i;
  Point(11 + 4*i) = {left, 2, 0};         Point(12 + 4*i) = {left, 2.25, 0};
  Point(13 + 4*i) = {left + 2, 2.25, 0};  Point(14 + 4*i) = {left + 2, 2, 0};
EndFor
Point(23) = {12, 2, 0};
For i In {10:22}
  Line(i) = {i, i + 1};
EndFor

Line(1) = {1, 2};  Line(2) = {2, 23};  Line(3) = {23, 3};
Line(4) = {3, 4};  Line(5) = {4, 10};  Line(6) = {10, 1};
Curve Loop(1) = {1, 2, -22:-10, 6};  Plane Surface(1) = {1};
Curve Loop(2) = {10:22, 3, 4, 5};    Plane Surface(2) = {2};

MeshSize{1:4} = coarse;
MeshSize{10:23} = fine;

Physical Surface("aquifer") = {1};
Physical Surface("channel") = {2};
Physical Curve("bottom") = {1};
Physical Curve("outlet") = {3};
Physical Curve("top") = {4};
Physical Curve("inlet") = {5};
