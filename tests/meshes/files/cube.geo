// A unit cube, which remake.sh saves in ways both good and bad.
DefineConstant[ volume = 1, bricks = 0 ];
Point(1) = {0, 0, 0};
Extrude {1, 0, 0} { Point{1}; Layers{1}; }
If (bricks)
  Extrude {0, 1, 0} { Curve{1}; Layers{1}; Recombine; }
  Extrude {0, 0, 1} { Surface{5}; Layers{1}; Recombine; }
Else
  Extrude {0, 1, 0} { Curve{1}; Layers{1}; }
  Extrude {0, 0, 1} { Surface{5}; Layers{1}; }
EndIf

Physical Curve("edge", 1) = {1};
Physical Surface("bottom", 1) = {5};
Physical Surface("skin", 2) = {Surface{:}};
If (volume)
  Physical Volume("rock", 1) = {1};
  Physical Volume(2) = {1};
EndIf
