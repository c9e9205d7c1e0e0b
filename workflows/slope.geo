// A section through a slope 10 m high, at 1 in 2, with finer cells along its face.
// slope.msh was made from this file with: gmsh -2 slope.geo
coarse = 3.0;
fine = 1.0;

Point(1) = {0, 0, 0, coarse};
Point(2) = {60, 0, 0, coarse};
Point(3) = {60, 10, 0, coarse};
Point(4) = {40, 10, 0, fine};
Point(5) = {20, 20, 0, fine};
Point(6) = {0, 20, 0, coarse};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("base") = {1};
Physical Curve("sides") = {2, 6};
Physical Curve("ground") = {3, 4, 5};
Physical Surface("clay") = {1};
