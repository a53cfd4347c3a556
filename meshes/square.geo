// The square [-2, 2]². The case's mesh.size sets the size of its cells.
Point(1) = {-2, -2, 0};
Point(2) = {2, -2, 0};
Point(3) = {2, 2, 0};
Point(4) = {-2, 2, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
