// Groups that overlap, lack names, or share a name or number across dimensions.
// Saved in every format by remake.sh.
Point(1) = {0, 0, 5, 1};
Point(2) = {1, 0, 5, 1};
Point(3) = {3, 0, 5, 1};
Point(4) = {3, 1, 5, 1};
Point(5) = {1, 1, 5, 1};
Point(6) = {0, 1, 5, 1};
Point(7) = {9, 9, 9, 1}; // in no cell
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

Physical Point("gauge", 1) = {7};
Physical Curve("Rivière d'été", 1) = {6};
Physical Curve("all", 2) = {1:5, -6}; // a minus sign reverses the curve
Physical Curve(3) = {2};
Physical Surface("all", 1) = {1, 2};
Physical Surface("grès fin", 3) = {2};
Physical Surface(2) = {-1};
