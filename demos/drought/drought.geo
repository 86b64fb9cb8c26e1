// 200 m by 140 m of sand, 14 m deep, around a flooded pit. z is the height above the pond's surface.
DefineConstant[ size = 12 ];

// Five level rectangles, each with its ranges of x and y: the pond's floor, its shore, the top of
// its bank, the land's edge, and the base of the sand. Rectangle r has the points 10 r + 1 to 4.
west() = {58, 50, 44, 0, 0};       east() = {82, 90, 96, 200, 200};
half() = {7, 15, 21, 70, 70};      height() = {-3, 0, 2, 2, -12};
sizes() = {size, size, size, 3 * size, 3 * size};
For r In {0:4}
  Point(10 * r + 1) = {west(r), -half(r), height(r), sizes(r)};
  Point(10 * r + 2) = {east(r), -half(r), height(r), sizes(r)};
  Point(10 * r + 3) = {east(r), half(r), height(r), sizes(r)};
  Point(10 * r + 4) = {west(r), half(r), height(r), sizes(r)};
  For i In {1:4}
    Line(10 * r + i) = {10 * r + i, 10 * r + i % 4 + 1};
  EndFor
  Curve Loop(100 + r) = {10 * r + 1:10 * r + 4};
EndFor

// Four faces join each rectangle to the next: the south, east, north and west one.
For r In {0:3}
  For i In {1:4}
    Line(10 * r + 4 + i) = {10 * r + i, 10 * r + 10 + i};
  EndFor
  For i In {1:4}
    Curve Loop(10 * r + i) = {10 * r + i, 10 * r + 5 + i % 4, -(10 * r + 10 + i), -(10 * r + 4 + i)};
    Plane Surface(10 * r + i) = {10 * r + i};
  EndFor
EndFor
Plane Surface(100) = {100};  Plane Surface(101) = {101};  Plane Surface(104) = {104};

Surface Loop(1) = {100, 1:4, 101};                       Volume(1) = {1};
Surface Loop(2) = {100, 1:4, 11:14, 21:24, 31:34, 104};  Volume(2) = {2};

Physical Volume("pond") = {1};
Physical Volume("sand") = {2};
Physical Surface("surface") = {101};
Physical Surface("land") = {11:14, 21:24};
Physical Surface("hills") = {34};
Physical Surface("valley") = {32};

// Small cells between the pond and the well.
Field[1] = Box;
Field[1].VIn = size / 2;  Field[1].VOut = 3 * size;  Field[1].Thickness = 25;
Field[1].XMin = 85;       Field[1].XMax = 112;
Field[1].YMin = -4;       Field[1].YMax = 4;
Field[1].ZMin = -12;      Field[1].ZMax = 2;
Background Field = 1;
