// A duct that branches twice. Its stem ends in an outlet, at x = 0.
SetFactory("OpenCASCADE");

// A branch with a round tip, from (x0, y0). It leaves its tip in (x1, y1).
Macro Branch
  x1 = x0 + length * Cos(angle);
  y1 = y0 + length * Sin(angle);
  tube = news;
  Rectangle(tube) = {x0, y0 - width / 2, 0, length, width};
  Rotate {{0, 0, 1}, {x0, y0, 0}, angle} { Surface{tube}; }
  Disk(news) = {x1, y1, 0, width / 2};
Return

x0 = 0; y0 = 0; length = 2; width = 0.6; angle = 0;
Call Branch;
For side In {-1:1:2}
  x0 = 2; y0 = 0; length = 1.4; width = 0.44; angle = 0.65 * side;
  Call Branch;
  x0 = x1; y0 = y1; length = 1.1; width = 0.32;
  For twig In {-1:1:2}
    angle = 0.65 * side + 0.55 * twig;
    Call Branch;
  EndFor
EndFor

parts() = Surface{:};
BooleanUnion{ Surface{parts(0)}; Delete; }{ Surface{parts({1:#parts() - 1})}; Delete; }

Physical Surface("lumen") = Surface{:};
Physical Curve("outlet") = Curve In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
