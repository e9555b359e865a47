#!/bin/sh
# Remakes the meshes of this folder, which come from Gmsh 4.15.2.
set -e
cd "$(dirname "$0")"

save() {
    geometry=$1 mesh=$1${2:+-$2}
    shift 2
    gmsh -v 2 -3 "$geometry.geo" -o "$mesh.msh" "$@"
}

save layers2d ""
save layers3d ""
for shape in groups cube; do
    save $shape 41
    save $shape 41-binary -bin
    save $shape 41-all -save_all
    save $shape 22 -format msh22
    save $shape 22-binary -format msh22 -bin
done
save groups 41-all-binary -save_all -bin
save groups 22-all -format msh22 -save_all
save groups 22-partitioned -format msh22 -part 2
save groups 41-partitioned -part 2
save cube hollow -setnumber volume 0
save cube bricks -setnumber bricks 1
save squares 41
save squares 22 -format msh22
save squares 40 -format msh40
save squares parametric -save_parametric
save squares curved -order 2
save squares quads -setnumber Mesh.RecombineAll 1
save squares unmerged -setnumber merged 0
save squares overlapping -setnumber merged 0 -setnumber shift 0.3
save squares outline -setnumber groups 1
save squares half -setnumber groups 2
