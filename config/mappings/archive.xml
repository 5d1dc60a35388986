<?xml version="1.0" encoding="UTF-8"?>
<!-- An archive's table in AXMEDIS XML. mdO is the publisher's field, and mdD the library's. -->
<mapping>
  <association>
    <mdO>ObjectName</mdO>
    <mdD>DC.Title</mdD>
  </association>
  <association>
    <mdO>Maker</mdO>
    <mdD>DC.Creator</mdD>
  </association>
  <association>
    <mdO>Shelfmark</mdO>
    <mdD>DC.Identifier</mdD>
  </association>
</mapping>
