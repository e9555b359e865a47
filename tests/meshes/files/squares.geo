// Two unit squares, which remake.sh saves in ways both good and bad.
SetFactory("OpenCASCADE");
DefineConstant[ merged = 1, shift = 1, groups = 0 ];
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {shift, 0, 0, 1, 1};
If (merged)
  Coherence;
EndIf
MeshSize{:} = 2;

If (groups > 0)
  Physical Curve("outline") = CombinedBoundary{ Surface{:}; };
EndIf
If (groups > 1)
  Physical Surface("west") = {1};
EndIf
