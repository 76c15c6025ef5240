// A vessel of radius 1 that forks at x1 = 7 into two of radius 0.8, at 30 degrees to either side.
// gmsh -3 bifurcation.geo -format msh41 -o bifurcation.msh && gzip -n9 bifurcation.msh
// With -setnumber size 0.45 it gives bifurcation-coarse.msh.
SetFactory("OpenCASCADE");
fork = 7; length = 8; radius = 0.8;
along = length * Cos(Pi / 6); aside = length * Sin(Pi / 6);
Cylinder(1) = {0, 0, 0, fork, 0, 0, 1};
Sphere(2) = {fork, 0, 0, 1.08};
Cylinder(3) = {fork, 0, 0, along, aside, 0, radius};
Cylinder(4) = {fork, 0, 0, along, -aside, 0, radius};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2:4}; Delete;};
end = fork + along;
Physical Surface("inlet", 1) = Surface In BoundingBox{-0.1, -2, -2, 0.1, 2, 2};
Physical Surface("upper", 2) = Surface In BoundingBox{end - 1, 0, -2, end + 1, aside + 1, 2};
Physical Surface("lower", 3) = Surface In BoundingBox{end - 1, -aside - 1, -2, end + 1, 0, 2};
Physical Volume("blood", 4) = {5};
DefineConstant[size = 0.28];
Mesh.MeshSizeMax = size;
