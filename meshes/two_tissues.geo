// Soft tissue on the left and dense tissue on the right, with a curved interface.
Point(1) = {-2, -2, 0};
Point(2) = {0.6, -2, 0};
Point(3) = {2, -2, 0};
Point(4) = {2, 2, 0};
Point(5) = {0.6, 2, 0};
Point(6) = {-2, 2, 0};
Point(7) = {0.1, 0, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Line(6) = {6, 1};
Spline(7) = {2, 7, 5};

// Both surfaces use curve 7, so their cells meet face to face.
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Surface("soft") = {1};
Physical Surface("dense") = {2};
