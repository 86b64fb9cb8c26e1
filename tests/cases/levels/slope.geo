// Ground 8 m deep, on bedrock that falls 5 m in each cell.
Point(1) = {0, 100, 0}; Point(2) = {1000, 0, 0}; Point(3) = {1000, 8, 0}; Point(4) = {0, 108, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 21; Transfinite Curve{2, 4} = 2;
Transfinite Surface{1}; Recombine Surface{1};
Physical Surface("soil") = {1}; Physical Curve("land") = {3}; Physical Curve("foot") = {2};
