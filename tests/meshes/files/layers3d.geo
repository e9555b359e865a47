// Two layers side by side. Mesh with: gmsh -3 layers3d.geo
size = 1;
Point(1) = {0, 0, 0, size};
Point(2) = {0, 1, 0, size};
Point(3) = {0, 1, 1, size};
Point(4) = {0, 0, 1, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
west[] = Extrude {0.8, 0, 0} { Surface{1}; };
east[] = Extrude {1.2, 0, 0} { Surface{west[0]}; };
Mesh.MeshSizeMax = 0.7;

Physical Surface("inlet") = {1};
Physical Surface("outlet") = {east[0]};
Physical Surface("walls") = {west[{2:5}], east[{2:5}]};
Physical Surface("contact") = {west[0]};
Physical Volume("sand") = {west[1]};
Physical Volume("clay") = {east[1]};
