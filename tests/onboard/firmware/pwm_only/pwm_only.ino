// A hobby robot that knows nothing of fieldslap. When told to go, it drives ahead at two speeds, and stops.

unsigned long goMs = 0, printedMs = 0;

void setup() {
  Serial.begin(115200);
  Serial1.begin(9600);
  for (int pin = 22; pin <= 24; pin += 2) {
    pinMode(pin, OUTPUT);
    digitalWrite(pin, HIGH);
  }
}

void loop() {
  if (Serial1.read() == 'g') goMs = millis();
  if (millis() - printedMs < 50) return;
  printedMs = millis();
  unsigned long drivenMs = millis() - goMs;
  int power = goMs == 0 || drivenMs > 2500 ? 0 : drivenMs < 1000 ? 170 : 240;
  analogWrite(5, power);
  analogWrite(6, power);
  Serial.print("Time: ");
  Serial.print(printedMs);
  Serial.print(" ms  L = ");
  Serial.print(power);
  Serial.print("  R = ");
  Serial.println(power);
  Serial.print("Light level: ");
  Serial.print(analogRead(A0) * 5000.0 / 1023, 0);
  Serial.println(" mV");
}
