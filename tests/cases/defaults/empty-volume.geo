// Two unit blocks side by side. The second one's Surface Loop lacks its lid (113).
SetFactory("Built-in");
h=0.5;
For k In {0:2}
Point(10*k+1)={k,0,0,h};Point(10*k+2)={k,1,0,h};Point(10*k+3)={k,1,1,h};Point(10*k+4)={k,0,1,h};
Line(10*k+1)={10*k+1,10*k+2};Line(10*k+2)={10*k+2,10*k+3};Line(10*k+3)={10*k+3,10*k+4};Line(10*k+4)={10*k+4,10*k+1};
Curve Loop(10*k+1)={10*k+1:10*k+4};Plane Surface(10*k+1)={10*k+1};
EndFor
For k In {0:1}
For j In {1:4}
Line(100+10*k+j)={10*k+j,10*k+10+j};
EndFor
For j In {1:4}
Curve Loop(100+10*k+j)={10*k+j,100+10*k+(j%4)+1,-(10*k+10+j),-(100+10*k+j)};Plane Surface(100+10*k+j)={100+10*k+j};
EndFor
EndFor
Surface Loop(1)={1,11,101:104};Volume(1)={1};
Surface Loop(2)={11,21,111,112,114};Volume(2)={2};
Physical Volume("sand")={1,2};
Physical Surface("bottom")={101,111};
Physical Surface("top")={103,113};
