// Two layers side by side, in map coordinates. Mesh with: gmsh -2 layers2d.geo
size = 35;
Point(1) = {500000, 4000000, 0, size};
Point(2) = {500080, 4000000, 0, size};
Point(3) = {500200, 4000000, 0, size};
Point(4) = {500200, 4000100, 0, size};
Point(5) = {500080, 4000100, 0, size};
Point(6) = {500000, 4000100, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Line(6) = {6, 1};
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Curve("inlet") = {6};
Physical Curve("outlet") = {3};
Physical Curve("walls") = {1, 2, 4, 5};
Physical Curve("contact") = {7};
Physical Surface("sand") = {1};
Physical Surface("clay") = {2};
