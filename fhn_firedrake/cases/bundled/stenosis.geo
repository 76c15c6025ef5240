// A vessel of width 4 that narrows to 1.8 at x1 = 16.
// gmsh -2 stenosis.geo -format msh41 -o stenosis.msh
length = 32; h = 0.4; fine = 0.25;
For i In {0:24}
  x = 10 + i / 2;
  dent = 0.55 * (1 + Cos(Pi * (x - 16) / 6));
  size = h - (h - fine) * dent / 1.1;
  Point(100 + i) = {x, dent, 0, size};
  Point(200 + i) = {x, 4 - dent, 0, size};
EndFor
Point(1) = {0, 0, 0, h}; Point(2) = {length, 0, 0, h};
Point(3) = {length, 4, 0, h}; Point(4) = {0, 4, 0, h};
Line(1) = {1, 100}; Spline(2) = {100:124}; Line(3) = {124, 2}; Line(4) = {2, 3};
Line(5) = {3, 224}; Spline(6) = {224:200:-1}; Line(7) = {200, 4}; Line(8) = {4, 1};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {8};
Physical Curve("outlet", 2) = {4};
Physical Curve("wall", 3) = {1, 2, 3, 5, 6, 7};
Physical Surface("vessel", 4) = {1};
