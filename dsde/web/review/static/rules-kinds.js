// What the Rules page says about each kind of rule, its fields, and the named starting points.

export const KINDS = {
  zone: ["Zone", "Someone's feet are inside it"],
  line: ["Line", "Someone crosses it"],
  speed: ["Speed", "Someone goes too fast or too slowly"],
  count: ["Count", "Too many are there, or too few"],
  near: ["Near", "Two come close"],
  left: ["Left", "A thing is left unattended"],
  still: ["Still", "Someone does not move"],
  down: ["Down", "Someone upright comes to lie"],
  looks: ["Looks like", "Something fits your words"],
  exclude: ["Excluded area", "Nothing in it is watched"],
  floor: ["Floor", "Gives places and speeds in metres"],
};

/** What a new one of each kind starts with. */
export const BLANK = {
  zone: { seconds: 1 },
  speed: { above: "2.5 m/s" },
  count: { more_than: 5 },
  near: { distance: "1 m" },
};

/** `people` is added only where the camera's tracks have classes. */
export const STARTERS = [
  { name: "Keep out", kind: "zone", seconds: 1, people: true },
  { name: "No running", kind: "speed", above: "2.5 m/s", people: true },
  { name: "Working alone", kind: "count", fewer_than: 2, seconds: 60, people: true },
  { name: "Too many people", kind: "count", more_than: 5, seconds: 30, people: true },
  { name: "Someone has fallen", kind: "down" },
  { name: "Not moving", kind: "still", seconds: 120, people: true },
  { name: "Nothing left in the walkway", kind: "left", seconds: 60, draw: true },
  { name: "Keep clear of moving vehicles", kind: "near", distance: "3 m", object: ["person"], other: ["vehicle"], moving: true, severity: "high" },
  { name: "Vehicle speed limit", kind: "speed", above: "10 km/h", object: ["vehicle"] },
  { name: "No parking", kind: "zone", seconds: 60, object: ["vehicle"] },
  { name: "Wrong way", kind: "line", direction: "any" },
  { name: "Count passages", kind: "line", list: false, people: true },
];

const DIRECTIONS = [["any", "Either way"], ["left", "Leftwards"], ["right", "Rightwards"], ["up", "Upwards"], ["down", "Downwards"]];

/** Each field is [key, label, type, placeholder or options]. */
export const FIELDS = {
  line: [["direction", "Direction", "choice", DIRECTIONS]],
  speed: [["above", "Faster than", "text", "2.5 m/s, 9 km/h"], ["below", "Or slower than", "text", "No least speed"]],
  count: [["more_than", "More than", "number", "No limit"], ["fewer_than", "Or fewer than", "number", "2 is alone"]],
  near: [["distance", "Within", "text", "3 m, 10 ft"], ["other", "Of these objects", "classes", "Any"], ["moving", "Only while the other one moves", "check"]],
  left: [["distance", "With nobody within", "text", "1 m"]],
  looks: [["like", "What to look for", "phrases", "a person without a helmet"], ["unlike", "As opposed to", "phrases", "What is usual here"], ["strictness", "Strictness", "range"]],
};

export const SEVERITIES = [["low", "Low"], ["medium", "Medium"], ["high", "High"]];
