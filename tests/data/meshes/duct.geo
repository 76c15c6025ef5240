// The box [0, 3] x [0, 1] x [0, 1]. Its walls are in no group.
// gmsh -3 duct.geo -format msh41 -bin
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1, 1};
MeshSize{:} = 0.5;
Physical Surface("inlet", 1) = {1};
Physical Surface("outlet", 2) = {2};
Physical Volume("fluid", 3) = {1};
