// Numbers, times and lengths as the pages print them.

export const number = (value) => value.toLocaleString("en");
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(share * 100)}%`;

// Clocks are the camera's own, with no zone, so they are never converted.
export const day = (clock) => new Date(`${clock.slice(0, 10)}T00:00Z`)
  .toLocaleDateString("en-GB", { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" }).replace(",", "");
export const moment = (clock) => `${day(clock)} ${clock.slice(11, 19)}`;
export const when = (row) => (row.clock ? moment(row.clock) : `${row.source} at ${offset(row.source_time)}`);

/** Rounding comes before dividing, so 299.9996 s is 5:00. */
export function offset(seconds) {
  const whole = Math.floor(Math.round(seconds * 1000) / 1000);
  const [hours, minutes, rest] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  return [...(hours ? [hours] : []), minutes, rest].map((each, place) => String(each).padStart(place ? 2 : 1, "0")).join(":");
}

export function length(seconds) {
  if (seconds < 90) return `${seconds < 10 ? seconds.toFixed(1) : Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}
