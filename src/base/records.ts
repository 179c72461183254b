/**
 * The same as `{ ...record, ...fields }`, for the library's own records. When a spread is followed by a new property,
 * Node 20 creates a hidden class for each copy, which takes ten times as long and slows all the code that reads it.
 */
export function extended<Base extends object, Fields extends object>(
  record: Base | undefined,
  fields: Fields,
): Omit<Base, keyof Fields> & Fields {
  return Object.assign({}, record, fields);
}
