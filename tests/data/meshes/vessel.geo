// The rectangle [0, 4] x [0, 1]. Its right half is a region, and its bottom is in two groups.
// gmsh -2 vessel.geo -format msh22|msh41 [-bin] [-save_all]
h = 0.5;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {4, 0, 0, h};
Point(4) = {4, 1, 0, h}; Point(5) = {2, 1, 0, h}; Point(6) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("Inlet", 11) = {6};
Physical Curve("outlet", 12) = {3};
Physical Curve("wall", 13) = {1, 2, 4, 5};
Physical Curve(14) = {1, 2};
Physical Surface("fluid", 21) = {1, 2};
Physical Surface("dosing zone", 22) = {2};
