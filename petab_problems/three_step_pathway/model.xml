<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="three_step_pathway">
    <listOfCompartments>
      <compartment id="volume" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="G1" compartment="volume" initialConcentration="0.66667" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="G2" compartment="volume" initialConcentration="0.57254" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="G3" compartment="volume" initialConcentration="0.41758" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="E1" compartment="volume" initialConcentration="0.4" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="E2" compartment="volume" initialConcentration="0.36409" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="E3" compartment="volume" initialConcentration="0.29457" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="M1" compartment="volume" initialConcentration="1.419" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="M2" compartment="volume" initialConcentration="0.93464" substanceUnits="mole" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="V1" value="1" constant="true"/>
      <parameter id="Ki1" value="1" constant="true"/>
      <parameter id="ni1" value="2" constant="true"/>
      <parameter id="Ka1" value="1" constant="true"/>
      <parameter id="na1" value="2" constant="true"/>
      <parameter id="k_1" value="1" constant="true"/>
      <parameter id="V2" value="1" constant="true"/>
      <parameter id="Ki2" value="1" constant="true"/>
      <parameter id="ni2" value="2" constant="true"/>
      <parameter id="Ka2" value="1" constant="true"/>
      <parameter id="na2" value="2" constant="true"/>
      <parameter id="k_2" value="1" constant="true"/>
      <parameter id="V3" value="1" constant="true"/>
      <parameter id="Ki3" value="1" constant="true"/>
      <parameter id="ni3" value="2" constant="true"/>
      <parameter id="Ka3" value="1" constant="true"/>
      <parameter id="na3" value="2" constant="true"/>
      <parameter id="k_3" value="1" constant="true"/>
      <parameter id="V4" value="0.1" constant="true"/>
      <parameter id="K4" value="1" constant="true"/>
      <parameter id="k_4" value="0.1" constant="true"/>
      <parameter id="V5" value="0.1" constant="true"/>
      <parameter id="K5" value="1" constant="true"/>
      <parameter id="k_5" value="0.1" constant="true"/>
      <parameter id="V6" value="0.1" constant="true"/>
      <parameter id="K6" value="1" constant="true"/>
      <parameter id="k_6" value="0.1" constant="true"/>
      <parameter id="kcat1" value="1" constant="true"/>
      <parameter id="Km1" value="1" constant="true"/>
      <parameter id="Km2" value="1" constant="true"/>
      <parameter id="kcat2" value="1" constant="true"/>
      <parameter id="Km3" value="1" constant="true"/>
      <parameter id="Km4" value="1" constant="true"/>
      <parameter id="kcat3" value="1" constant="true"/>
      <parameter id="Km5" value="1" constant="true"/>
      <parameter id="Km6" value="1" constant="true"/>
      <parameter id="S" value="1" constant="true"/>
      <parameter id="P" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="reaction1" reversible="true">
        <listOfProducts>
          <speciesReference species="G1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <ci> V1 </ci>
                <apply>
                  <plus/>
                  <cn type="integer"> 1 </cn>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> P </ci>
                      <ci> Ki1 </ci>
                    </apply>
                    <ci> ni1 </ci>
                  </apply>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> Ka1 </ci>
                      <ci> S </ci>
                    </apply>
                    <ci> na1 </ci>
                  </apply>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_1 </ci>
                <ci> G1 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction2" reversible="true">
        <listOfProducts>
          <speciesReference species="G2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="M1"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <ci> V2 </ci>
                <apply>
                  <plus/>
                  <cn type="integer"> 1 </cn>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> P </ci>
                      <ci> Ki2 </ci>
                    </apply>
                    <ci> ni2 </ci>
                  </apply>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> Ka2 </ci>
                      <ci> M1 </ci>
                    </apply>
                    <ci> na2 </ci>
                  </apply>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_2 </ci>
                <ci> G2 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction3" reversible="true">
        <listOfProducts>
          <speciesReference species="G3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="M2"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <ci> V3 </ci>
                <apply>
                  <plus/>
                  <cn type="integer"> 1 </cn>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> P </ci>
                      <ci> Ki3 </ci>
                    </apply>
                    <ci> ni3 </ci>
                  </apply>
                  <apply>
                    <power/>
                    <apply>
                      <divide/>
                      <ci> Ka3 </ci>
                      <ci> M2 </ci>
                    </apply>
                    <ci> na3 </ci>
                  </apply>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_3 </ci>
                <ci> G3 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction4" reversible="true">
        <listOfProducts>
          <speciesReference species="E1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="G1"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> V4 </ci>
                  <ci> G1 </ci>
                </apply>
                <apply>
                  <plus/>
                  <ci> K4 </ci>
                  <ci> G1 </ci>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_4 </ci>
                <ci> E1 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction5" reversible="true">
        <listOfProducts>
          <speciesReference species="E2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="G2"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> V5 </ci>
                  <ci> G2 </ci>
                </apply>
                <apply>
                  <plus/>
                  <ci> K5 </ci>
                  <ci> G2 </ci>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_5 </ci>
                <ci> E2 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction6" reversible="true">
        <listOfProducts>
          <speciesReference species="E3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="G3"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> V6 </ci>
                  <ci> G3 </ci>
                </apply>
                <apply>
                  <plus/>
                  <ci> K6 </ci>
                  <ci> G3 </ci>
                </apply>
              </apply>
              <apply>
                <times/>
                <ci> k_6 </ci>
                <ci> E3 </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction7" reversible="true">
        <listOfProducts>
          <speciesReference species="M1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="E1"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> kcat1 </ci>
                  <ci> E1 </ci>
                  <apply>
                    <minus/>
                    <ci> S </ci>
                    <ci> M1 </ci>
                  </apply>
                </apply>
                <ci> Km1 </ci>
              </apply>
              <apply>
                <plus/>
                <cn type="integer"> 1 </cn>
                <apply>
                  <divide/>
                  <ci> S </ci>
                  <ci> Km1 </ci>
                </apply>
                <apply>
                  <divide/>
                  <ci> M1 </ci>
                  <ci> Km2 </ci>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction8" reversible="true">
        <listOfReactants>
          <speciesReference species="M1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="M2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="E2"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> kcat2 </ci>
                  <ci> E2 </ci>
                  <apply>
                    <minus/>
                    <ci> M1 </ci>
                    <ci> M2 </ci>
                  </apply>
                </apply>
                <ci> Km3 </ci>
              </apply>
              <apply>
                <plus/>
                <cn type="integer"> 1 </cn>
                <apply>
                  <divide/>
                  <ci> M1 </ci>
                  <ci> Km3 </ci>
                </apply>
                <apply>
                  <divide/>
                  <ci> M2 </ci>
                  <ci> Km4 </ci>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction9" reversible="true">
        <listOfReactants>
          <speciesReference species="M2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfModifiers>
          <modifierSpeciesReference species="E3"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> kcat3 </ci>
                  <ci> E3 </ci>
                  <apply>
                    <minus/>
                    <ci> M2 </ci>
                    <ci> P </ci>
                  </apply>
                </apply>
                <ci> Km5 </ci>
              </apply>
              <apply>
                <plus/>
                <cn type="integer"> 1 </cn>
                <apply>
                  <divide/>
                  <ci> M2 </ci>
                  <ci> Km5 </ci>
                </apply>
                <apply>
                  <divide/>
                  <ci> P </ci>
                  <ci> Km6 </ci>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
