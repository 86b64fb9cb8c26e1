// A vertical section, 200 m by 20 m, in rectangles that follow the pixels of layers.csv.
Point(1) = {0, 0, 0};  Point(2) = {200, 0, 0};  Point(3) = {200, 20, 0};  Point(4) = {0, 20, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Curve Loop(1) = {1:4};  Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 101;
Transfinite Curve{2, 4} = 41;
Transfinite Surface{1};
Recombine Surface{1};

Physical Surface("ground") = {1};
Physical Curve("downstream") = {2};
Physical Curve("upstream") = {4};
