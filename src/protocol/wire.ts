export * from './generated/quorate/v1/coordinator.js';
