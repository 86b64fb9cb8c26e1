// A river over sand dunes, in metres. Each dune rises gently and falls steeply.
DefineConstant[ dunes = 3, length = 1.0, height = 0.12, depth = 0.5, bed = 0.8, size = 0.02 ];

// The river bed, from (0, 0) on, with a flat reach of a quarter dune at either end.
Point(10) = {0, 0, 0, size};
For i In {0:dunes - 1}
  Point(11 + 2*i) = {(i + 0.25) * length, 0, 0, size};
  Point(12 + 2*i) = {(i + 1.05) * length, height, 0, size / 2};
EndFor
last = 12 + 2*dunes;
end = (dunes + 0.5) * length;
Point(last - 1) = {end - 0.25 * length, 0, 0, size};
Point(last) = {end, 0, 0, size};
For i In {10:last - 1}
  Line(i) = {i, i + 1};
EndFor

Point(1) = {0, -bed, 0, 3 * size};     Point(2) = {end, -bed, 0, 3 * size};
Point(3) = {end, depth, 0, 3 * size};  Point(4) = {0, depth, 0, 3 * size};
Line(1) = {1, 2};  Line(2) = {2, last};  Line(3) = {last, 3};
Line(4) = {3, 4};  Line(5) = {4, 10};    Line(6) = {10, 1};
Curve Loop(1) = {1, 2, -(last - 1):-10, 6};  Plane Surface(1) = {1};
Curve Loop(2) = {10:last - 1, 3, 4, 5};      Plane Surface(2) = {2};

Physical Surface("sand") = {1};
Physical Surface("river") = {2};
Physical Curve("downstream") = {3};
Physical Curve("surface") = {4};
Physical Curve("upstream") = {5};
