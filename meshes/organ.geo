// A kidney-like body: an ellipsoid with a hollow, the hilum, in one side.
SetFactory("OpenCASCADE");

Sphere(1) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {1.1, 0.8, 1.7}} { Volume{1}; }
Sphere(2) = {-1.1, 0, 0, 0.65};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

hilum() = Surface In BoundingBox{-1.8, -0.7, -0.7, 0, 0.7, 0.7};
capsule() = Surface{:};
capsule() -= hilum();

Physical Volume("organ") = {3};
Physical Surface("hilum") = {hilum()};
Physical Surface("capsule") = {capsule()};
