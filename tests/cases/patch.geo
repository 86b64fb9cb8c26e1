// Hexahedra, shorter toward the patch, and with faces on its edges.
Point(1) = {0, 0, 0};
Extrude{8000, 0, 0}{ Point{1}; Layers{{2, 4, 4, 8, 3}, {1/160, 3/80, 1/8, 1/2, 1}}; }
Extrude{0, 3000, 0}{ Line{1}; Layers{{1, 4, 4, 5, 2}, {1/15, 1/5, 3/5, 23/30, 1}}; Recombine; }
Extrude{0, 0, 100}{ Surface{5}; Layers{4}; Recombine; }
