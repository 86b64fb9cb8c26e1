// [-1, 1]², with the quadrant x, y > 0 apart. Triangles and quadrilaterals are mixed in both parts.
size = 0.45;
Point(1) = {-1, -1, 0, size};  Point(2) = {1, -1, 0, size};  Point(3) = {1, 0, 0, size};
Point(4) = {1, 1, 0, size};    Point(5) = {0, 1, 0, size};   Point(6) = {-1, 1, 0, size};
Point(7) = {0, 0, 0, size};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};  Line(5) = {5, 6};
Line(6) = {6, 1};  Line(7) = {3, 7};  Line(8) = {7, 5};  Line(9) = {7, 4};  Line(10) = {7, 1};
Curve Loop(1) = {1, 2, 7, 10};   Plane Surface(1) = {1};
Curve Loop(2) = {-10, 8, 5, 6};  Plane Surface(2) = {2};
Curve Loop(3) = {-7, 3, -9};     Plane Surface(3) = {3};
Curve Loop(4) = {9, 4, -8};      Plane Surface(4) = {4};
Mesh.RecombinationAlgorithm = 0;
Recombine Surface{1, 4};
Physical Surface("ground") = {1, 2};
Physical Surface("water") = {3, 4};
Physical Curve("given") = {2, 3, 4, 5, 6};
Physical Curve("open") = {1};
