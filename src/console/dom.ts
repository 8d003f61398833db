/** Builds the page from nodes. A string only ever becomes text, so users' text cannot be markup. */
import { printable } from '../common/printable.js';

export type Child = Node | string | number | false | null | undefined;
type Attributes = Readonly<Record<string, string | number>>;

function fill(element: Element, attributes: Attributes, children: readonly Child[]): Element {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) {
    if (child instanceof Node) element.append(child);
    else if (typeof child === 'number') element.append(child.toLocaleString('en'));
    else if (child) element.append(printable(child));
  }
  return element;
}

export function html(tag: string, attributes: Attributes, ...children: Child[]): Element {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Attributes, ...children: Child[]): Element {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** An element of index.html. */
export function byId<Kind extends HTMLElement>(id: string, kind: new () => Kind): Kind {
  const element = document.getElementById(id);
  if (element instanceof kind) return element;
  throw new Error(`The page lacks its element ${id}.`);
}

export function field(form: HTMLFormElement, name: string): HTMLInputElement {
  return form.elements.namedItem(name) as HTMLInputElement;
}

/** Gives an element these children. What is the same stays, and so keeps focus and selection. */
export function show(id: string, ...children: Child[]): void {
  patchChildren(byId(id, HTMLElement), html('div', {}, ...children));
}

function patchChildren(shown: Node, wanted: Node): void {
  const [old, fresh] = [[...shown.childNodes], [...wanted.childNodes]];
  fresh.forEach((node, position) => {
    const current = old[position];
    if (!current) shown.appendChild(node);
    else if (current.cloneNode().isEqualNode(node.cloneNode())) patchChildren(current, node);
    else current.replaceWith(node);
  });
  for (const extra of old.slice(fresh.length)) extra.remove();
}
