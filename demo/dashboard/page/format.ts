const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export function count(value: number): string {
  return whole.format(value);
}

export function decimal(value: number): string {
  return value < 100 ? value.toFixed(1) : count(value);
}

export function bytes(value: number): string {
  if (value < 1e3) return `${count(value)} B`;
  if (value < 1e6) return `${decimal(value / 1e3)} kB`;
  return value < 1e9 ? `${decimal(value / 1e6)} MB` : `${decimal(value / 1e9)} GB`;
}
