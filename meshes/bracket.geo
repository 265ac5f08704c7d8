// An angle bracket with a bolt hole in each leg. Mesh it with: gmsh -3 bracket.geo -setnumber h 0.1 -o bracket.msh
// The coarse mesh has h = 0.16.
SetFactory("OpenCASCADE");
DefineConstant[h = 0.1];
Box(1) = {0, 0, 0, 1.2, 0.8, 0.3};
Box(2) = {0, 0, 0, 0.3, 0.8, 1};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0.8, 0.4, -0.1, 0, 0, 0.5, 0.16};
Cylinder(5) = {-0.1, 0.4, 0.66, 0.5, 0, 0, 0.16};
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{4, 5}; Delete;};
e = 1e-3;
Physical Surface("base", 1) = Surface In BoundingBox{-e, -e, -e, 1.2 + e, 0.8 + e, e};
Physical Surface("top", 2) = Surface In BoundingBox{-e, -e, 1 - e, 0.3 + e, 0.8 + e, 1 + e};
Physical Volume("bracket", 3) = {6};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
