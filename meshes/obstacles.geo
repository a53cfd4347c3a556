// A disc of tissue with two rings of round obstacles, such as vessels, cut out of it.
SetFactory("OpenCASCADE");

Disk(1) = {0, 0, 0, 2};
For i In {0:5}
  Disk(10 + i) = {0.8 * Cos(i * Pi / 3), 0.8 * Sin(i * Pi / 3), 0, 0.24};
  Disk(20 + i) = {1.35 * Cos((i + 0.5) * Pi / 3), 1.35 * Sin((i + 0.5) * Pi / 3), 0, 0.2};
EndFor
BooleanDifference(2) = { Surface{1}; Delete; }{ Surface{10:15, 20:25}; Delete; };

holes() = Curve In BoundingBox{-1.9, -1.9, -1, 1.9, 1.9, 1};
rim() = Curve{:};
rim() -= holes();

Physical Surface("tissue") = {2};
Physical Curve("obstacles") = {holes()};
Physical Curve("rim") = {rim()};
