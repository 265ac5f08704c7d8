// A round rod of radius 0.5 and length 1. Mesh it with: gmsh -3 rod.geo -o rod.msh
SetFactory("OpenCASCADE");
DefineConstant[h = 0.2];
Cylinder(1) = {0, 0, 0, 0, 0, 1, 0.5};
Physical Surface("mantle", 1) = {1};
Physical Surface("top", 2) = {2};
Physical Surface("base", 3) = {3};
Physical Volume("rod", 4) = {1};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
