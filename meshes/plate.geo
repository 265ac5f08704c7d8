// A 2 x 1 plate with a hole. Mesh it with: gmsh -2 plate.geo -setnumber h 0.08 -o plate.msh
SetFactory("OpenCASCADE");
DefineConstant[h = 0.08];
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-3;
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("hole", 3) = Curve In BoundingBox{0.3, 0.2, -e, 0.9, 0.8, e};
Physical Surface("plate", 4) = {3};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
